"""What each tool means by the columns of its link tables."""
