"""The charts of a whole run, as numbers. The page draws them, to suit its width and its theme."""
