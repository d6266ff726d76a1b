from hetinc.cli.main import main

main()
