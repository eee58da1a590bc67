"""Raw beside calibrated: scoring both, and showing the result.

`evaluate` reads its arguments into a `comparison` and a `holdout`, and scores the `whole_curves`.
Then `verdict` takes four steps: `screening` looks for mistakes, `horizons` measures the risks,
`findings` judges them, and `wording` writes the advice. `layout`, `figure` and `page` show a report
from its fields alone.
"""
