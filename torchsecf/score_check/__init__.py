"""Do the scores belong to the draws?"""
