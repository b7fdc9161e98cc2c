"""What linear mixed models share, alone or as the components of a mixture."""
