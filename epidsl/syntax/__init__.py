"""From bytes to a frozen syntax tree. The only user of lark."""
