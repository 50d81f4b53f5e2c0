"""Arrays in, and a fitted model and its predictions out. It knows no file and no option."""
