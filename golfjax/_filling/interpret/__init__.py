"""From a dataset to observations. This stage knows CF, calendars, masks and units."""
