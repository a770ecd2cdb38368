"""The report of an analysis: its figures, its text and the HTML page that holds them."""
