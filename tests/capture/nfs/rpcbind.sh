# Readies new mount and PID namespaces for an NFS server. $0 is the servers' folder, and $1 a mount to keep.

# Other tests' file systems must not be held here.
findmnt -rno SOURCE,TARGET | grep '^/dev/loop[3-9]..' | grep -vF " $1" | cut -d' ' -f2 |
    xargs -r umount --lazy --no-mtab
mount --no-mtab -t tmpfs none /run; mount --no-mtab -t tmpfs none /var/lib
(cat /etc/passwd; echo _rpc:x:65533:65534::/run:) > /run/passwd
mount --no-mtab --bind /run/passwd /etc/passwd
mkdir /run/rpcbind /var/lib/nfs
"$0"/sbin/rpcbind
