"""What theory says of a plant in a loop: its spectrum, its domain of control, and the best setting."""
