from sral_batch.cli import main

main()
