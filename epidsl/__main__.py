from epidsl.cli import main

main()
