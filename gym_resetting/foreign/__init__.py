"""All that the package knows about envs and wrappers that others wrote. Everything else asks here.

What cannot be known is checked at run time, or said in the output.
"""
