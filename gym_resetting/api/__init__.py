"""`sweep` and `advise`, the main entry points. They lie above the plots, so results can draw."""
