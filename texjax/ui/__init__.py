"""The page that `texjax ui` serves. Its tabs run the commands, and show what those say."""
