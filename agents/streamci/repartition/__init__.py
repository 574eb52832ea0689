"""Takes mapped rows from the readers of a topic to their keys' partitions, and into time order.

A reader writes its rows to the observation topic as chunks of columns, and then its watermarks to
every partition. A partition holds each row back until no reader has an earlier one to send.
"""
