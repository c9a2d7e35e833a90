"""Reading results, checking the theory, and differentiating and tuning regret."""
