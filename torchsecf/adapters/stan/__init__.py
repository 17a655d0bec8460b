"""Reading CmdStan's files."""
