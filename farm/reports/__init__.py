"""The parts of a report. Each turns a store into text and pictures for `report.html`, which escapes all of them."""
