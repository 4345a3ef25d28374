"""Write a fit to files, and read it back in any later release."""
