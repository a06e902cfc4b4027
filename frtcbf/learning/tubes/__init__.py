"""What a shield with tubes needs: its ends, its backups, its tuning, and a W to steer by."""
