"""One mast's links: what is measured along them, and the graph of formulas that turns that into a loss."""
