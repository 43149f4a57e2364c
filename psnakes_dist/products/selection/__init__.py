"""What a run could have found: its depth, its completeness, and the counts that follow."""
