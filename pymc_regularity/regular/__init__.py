"""The regular set: a form, conditions and a region reduced to walls and proofs."""
