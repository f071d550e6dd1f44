"""What the classifier and the imputer share: a table as users have it, made into evidence."""
