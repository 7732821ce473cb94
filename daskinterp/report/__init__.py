"""What a person sees of a run: the plots, and the page that holds them."""
