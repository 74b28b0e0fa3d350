"""What counts as a success: the rule, and the guess where an env gives no sign."""
