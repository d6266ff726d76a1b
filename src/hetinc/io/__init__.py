"""From files and specifications to a `Panel`, and back."""
