"""One folder for each kind of function: its forms, yields, conditions and equations."""
