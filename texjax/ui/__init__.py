"""The page that `texjax ui` serves. Its tabs call the library, and show what it makes."""
