"""What the wrappers around an env do, and who calls them.

What cannot be known of other people's wrappers is checked at run time, or said in the output.
"""
