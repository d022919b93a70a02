"""Is the model right, and which model is best?"""
