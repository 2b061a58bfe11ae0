"""What is the exact distribution, with no sampling?"""
