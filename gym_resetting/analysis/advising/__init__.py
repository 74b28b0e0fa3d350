"""Will resetting shorten that search, and at what rate?"""
