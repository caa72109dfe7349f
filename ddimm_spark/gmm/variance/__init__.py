"""The second visit to the scores, once the estimate is known: what each subject does to it."""
