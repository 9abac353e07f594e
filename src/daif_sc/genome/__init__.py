"""Which features belong together: genes with the peaks near them, and with their antibodies."""
