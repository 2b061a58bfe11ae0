"""What do many random runs do?"""
