"""The way in. The rules are those of workflow/Snakefile, which a workflow of your own can import just as this one does."""


module sral:
    snakefile:
        "workflow/Snakefile"
    config:
        config | {"from_root_snakefile": True}


use rule * from sral


onsuccess:
    sral.SRAL.conclude()
