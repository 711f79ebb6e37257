"""One file in, a report out: the analysis, its verdict, and the page and form that show them."""
