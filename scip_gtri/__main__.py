from scip_gtri.cli import main

main()
