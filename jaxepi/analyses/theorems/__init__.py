"""What do the papers' theorems guarantee?"""
