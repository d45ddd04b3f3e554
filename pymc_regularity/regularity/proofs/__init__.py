"""What decides one condition on one piece of a region."""
