"""A fit in words and pictures: its summary, its figures and its one-page HTML report."""
