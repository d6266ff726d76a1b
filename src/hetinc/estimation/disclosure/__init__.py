"""Step 7: keeping single households out of what is shown or saved."""
