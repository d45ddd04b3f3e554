"""What every kind of function builds on."""
