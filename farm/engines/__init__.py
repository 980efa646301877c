"""Models whose dynamics another code runs. Each engine has a folder; `hosted` gives it a process of its own."""
