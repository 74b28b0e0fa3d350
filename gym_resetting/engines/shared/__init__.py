"""What both engines use: random streams, and a protocol in compiled form."""
