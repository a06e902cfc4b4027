"""What a shield with tubes needs: its ends, its backup policies, its tuning, and a W to steer by."""
