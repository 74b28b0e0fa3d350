"""How long does a random walker take to find the goal, under a protocol?"""
