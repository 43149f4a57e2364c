"""What is in a patch: the hypotheses, their components, and the residual that they leave."""
