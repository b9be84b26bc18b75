# Follows rpcbind.sh. Serves /memory on $port, or else on 2049, until its input ends.

ip address add 127.0.0.2/8 dev lo; ip address add fd00::1/128 dev lo
mkdir /run/ganesha; cat > /run/ganesha.conf <<END
NFS_CORE_PARAM { NFS_Port = ${port:-2049}; Enable_NLM = false; Enable_RQUOTA = false;
    Plugins_Dir = "$(dirname "$(find "$0" -name libfsalmem.so)")"; }
NFSv4 { Graceless = true; }
MEM { Inode_Size = 2097152; }
EXPORT { Export_Id = 1; Path = /memory; Pseudo = /memory; Access_Type = RW; Squash = none;
    Protocols = 3, 4; SecType = sys; FSAL { Name = MEM; } }
END
LD_LIBRARY_PATH="$0/usr/lib/ganesha" "$0"/usr/bin/ganesha.nfsd -F -f /run/ganesha.conf -L /run/log &
cat
