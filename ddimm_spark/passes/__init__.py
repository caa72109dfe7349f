"""Further passes: Newton's method on the equations of all the cells added up."""
