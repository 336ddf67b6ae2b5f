"""All that is known about the estimators of other libraries."""
