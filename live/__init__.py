"""The page that shows and steers a run in the browser. Nothing here is meant to be imported."""
