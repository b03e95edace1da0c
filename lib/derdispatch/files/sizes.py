"""The largest case that is read. Each is well above real use, and refused before any solve."""

MAX_NODES = 200_000
MAX_UNITS = 2_000
MAX_STEPS = 10_000  # a year of hours
MAX_ROWS = 600_000  # a year of minutes
MAX_NODE_STEPS = 50_000_000  # one array of the horizon's voltages then takes 800 MB
MAX_TABLE_MB = 200  # for a workbook, once unpacked
MAX_CASE_FILE_MB = 5
