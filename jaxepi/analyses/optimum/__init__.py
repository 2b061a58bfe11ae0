"""What is the best policy?"""
