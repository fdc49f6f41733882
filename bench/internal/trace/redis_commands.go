package trace

import (
	"strings"

	"github.com/hotkey/hotkey/internal/keyspec"
)

// A command says where the keys are that a Redis command reads, and those that it writes.
type command struct{ reads, writes []keyspec.Spec }

// redisCommands returns the commands with keys of Redis 8 and its bundled modules, by their names in upper case.
// There is no server to ask, as the proxy has. A test compares this list with a real one's.
func redisCommands() map[string]command {
	type specs = []keyspec.Spec
	at := func(index int) specs { return specs{{Index: index}} }
	from := func(index int) specs { return specs{{Index: index, LastAt: -1}} }
	countAt := func(index int) specs { return specs{{Index: index, Counted: true, FirstAt: 1}} }
	after := func(keyword string, index int) specs { return specs{{Index: index, Keyword: keyword}} }
	streams := func(index int) specs { return specs{{Index: index, Keyword: "STREAMS", LastAt: -1, Share: 2}} }
	firstTwo := specs{{Index: 1, LastAt: 1}}
	allButLast := specs{{Index: 1, LastAt: -2}}

	commands := map[string]command{}
	add := func(c command, names string) {
		for name := range strings.FieldsSeq(names) {
			commands[name] = c
		}
	}

	add(command{reads: at(1)}, `GET GETEX GETRANGE SUBSTR STRLEN GETBIT BITCOUNT BITPOS BITFIELD_RO DIGEST
		TYPE DUMP TTL PTTL EXPIRETIME PEXPIRETIME SORT_RO
		HGET HMGET HGETALL HGETEX HEXISTS HKEYS HVALS HLEN HSTRLEN HSCAN HRANDFIELD HTTL HPTTL HEXPIRETIME HPEXPIRETIME
		LRANGE LINDEX LLEN LPOS SMEMBERS SISMEMBER SMISMEMBER SCARD SSCAN SRANDMEMBER
		ZRANGE ZREVRANGE ZRANGEBYSCORE ZREVRANGEBYSCORE ZRANGEBYLEX ZREVRANGEBYLEX ZSCORE ZMSCORE ZRANK ZREVRANK
		ZCARD ZCOUNT ZLEXCOUNT ZSCAN ZRANDMEMBER XRANGE XREVRANGE XLEN XPENDING
		GEOPOS GEODIST GEOHASH GEOSEARCH GEORADIUS_RO GEORADIUSBYMEMBER_RO
		VSIM VCARD VDIM VEMB VGETATTR VINFO VISMEMBER VLINKS VRANDMEMBER VRANGE
		JSON.GET JSON.TYPE JSON.STRLEN JSON.ARRLEN JSON.ARRINDEX JSON.OBJKEYS JSON.OBJLEN JSON.RESP
		BF.EXISTS BF.MEXISTS BF.INFO BF.CARD BF.SCANDUMP CF.EXISTS CF.MEXISTS CF.COUNT CF.INFO CF.SCANDUMP
		CMS.QUERY CMS.INFO TOPK.QUERY TOPK.COUNT TOPK.LIST TOPK.INFO TS.GET TS.RANGE TS.REVRANGE TS.INFO
		TDIGEST.QUANTILE TDIGEST.CDF TDIGEST.MIN TDIGEST.MAX TDIGEST.RANK TDIGEST.REVRANK TDIGEST.BYRANK
		TDIGEST.BYREVRANK TDIGEST.TRIMMED_MEAN TDIGEST.INFO`)
	add(command{reads: from(1)}, "MGET EXISTS TOUCH SINTER SUNION SDIFF PFCOUNT")
	add(command{reads: firstTwo}, "LCS")
	add(command{reads: allButLast}, "JSON.MGET")
	add(command{reads: at(2)}, "OBJECT XINFO MEMORY")
	add(command{reads: countAt(1)}, "SINTERCARD ZUNION ZINTER ZDIFF ZINTERCARD")
	add(command{reads: countAt(2)}, "EVAL_RO EVALSHA_RO FCALL_RO")
	add(command{reads: streams(1)}, "XREAD")

	add(command{writes: at(1)}, `SET SETEX PSETEX SETNX GETSET GETDEL DELEX APPEND SETRANGE SETBIT BITFIELD
		INCR INCRBY INCRBYFLOAT DECR DECRBY EXPIRE PEXPIRE EXPIREAT PEXPIREAT PERSIST MOVE RESTORE RESTORE-ASKING
		HSET HMSET HSETNX HSETEX HDEL HGETDEL HINCRBY HINCRBYFLOAT HEXPIRE HPEXPIRE HEXPIREAT HPEXPIREAT HPERSIST
		LPUSH RPUSH LPUSHX RPUSHX LPOP RPOP LSET LREM LTRIM LINSERT SADD SREM SPOP
		ZADD ZREM ZINCRBY ZPOPMIN ZPOPMAX ZREMRANGEBYRANK ZREMRANGEBYSCORE ZREMRANGEBYLEX
		XADD XDEL XDELEX XTRIM XACK XACKDEL XCLAIM XAUTOCLAIM XSETID GEOADD PFADD VADD VREM VSETATTR
		JSON.SET JSON.MERGE JSON.DEL JSON.FORGET JSON.CLEAR JSON.TOGGLE JSON.NUMINCRBY JSON.NUMMULTBY JSON.STRAPPEND
		JSON.ARRAPPEND JSON.ARRINSERT JSON.ARRPOP JSON.ARRTRIM
		BF.ADD BF.MADD BF.INSERT BF.RESERVE BF.LOADCHUNK CF.ADD CF.ADDNX CF.INSERT CF.INSERTNX CF.DEL CF.RESERVE
		CF.LOADCHUNK CMS.INCRBY CMS.INITBYDIM CMS.INITBYPROB TOPK.ADD TOPK.INCRBY TOPK.RESERVE
		TS.ADD TS.CREATE TS.ALTER TS.DEL TS.INCRBY TS.DECRBY TDIGEST.ADD TDIGEST.CREATE TDIGEST.RESET`)
	add(command{writes: from(1)}, "DEL UNLINK")
	add(command{writes: firstTwo},
		"RENAME RENAMENX SMOVE LMOVE BLMOVE RPOPLPUSH BRPOPLPUSH TS.CREATERULE TS.DELETERULE")
	add(command{writes: allButLast}, "BLPOP BRPOP BZPOPMIN BZPOPMAX")
	add(command{writes: specs{{Index: 1, LastAt: -1, Step: 2}}}, "MSET MSETNX")
	add(command{writes: specs{{Index: 1, LastAt: -1, Step: 3}}}, "JSON.MSET TS.MADD")
	add(command{writes: specs{{Index: 1, Counted: true, FirstAt: 1, Step: 2}}}, "MSETEX")
	add(command{writes: at(2)}, "XGROUP PFDEBUG")
	add(command{writes: countAt(1)}, "LMPOP ZMPOP")
	add(command{writes: countAt(2)}, "BLMPOP BZMPOP EVAL EVALSHA FCALL")
	add(command{writes: streams(4)}, "XREADGROUP")
	add(command{writes: append(at(3), keyspec.Spec{Index: -2, Keyword: "KEYS", LastAt: -1})}, "MIGRATE")

	add(command{writes: at(1), reads: from(2)}, "SINTERSTORE SUNIONSTORE SDIFFSTORE PFMERGE")
	add(command{writes: at(1), reads: at(2)}, "ZRANGESTORE GEOSEARCHSTORE")
	add(command{writes: at(1), reads: countAt(2)}, "ZUNIONSTORE ZINTERSTORE ZDIFFSTORE CMS.MERGE TDIGEST.MERGE")
	add(command{writes: at(2), reads: at(1)}, "COPY")
	add(command{writes: at(2), reads: from(3)}, "BITOP")
	add(command{writes: after("STORE", 2), reads: at(1)}, "SORT")
	add(command{writes: append(after("STORE", 5), after("STOREDIST", 5)...), reads: at(1)},
		"GEORADIUS GEORADIUSBYMEMBER")
	return commands
}
