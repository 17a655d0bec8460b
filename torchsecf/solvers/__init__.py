"""What the methods solve: polynomial designs, the exact and Nyström systems, and their tuning."""
