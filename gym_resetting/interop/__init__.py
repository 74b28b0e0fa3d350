"""Other people's envs: naming, copying, success, legal actions, and what a wrapper does.

What cannot be known of them is checked at run time, or said in the output.
"""
