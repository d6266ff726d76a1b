"""From files to a validated `Panel`, and the steps that prepare one."""
