package words

import "strings"

var (
	// terms are words that the rules would take for identifiers, and abbreviations that are written in capitals.
	terms = set(`2fa a11y amd64 arm64 base64 b2b e2e ec2 h2 html http http2 https i18n ipv4 ipv6 k8s l10n md5 oauth1 oauth2 s3
		saml2 sha1 sha256 utf8 x509 xmlrpc acl api aws cpu css csv db dns grpc id ip json jwks jwt kms mfa oidc otp pdf rpc saml
		sdk sku sms smtp sql ssh ssl sso tcp tls uri url uuid vpc xml readme license changelog`)
	// particles are short words that names are often made with, as in getUserById.
	particles = set("as at by in is me my no of on or to up")
	verbs     = set(`accept activate add all apply approve archive assign attach authenticate authorize batch calculate cancel
		change check clear close complete compute confirm connect copy count create deactivate decline delete deploy describe
		detach disable download edit enable execute exists export fetch find finish generate get history import index info insert
		introspect invite invoke join leave list load lock login logout lookup merge modify move notify open patch pause ping post
		predict preview process publish purge put query read refresh refund register reject reload remove rename renew replace
		request resend reset resolve restart restore resume retrieve retry revoke rotate run save search send set show sign start
		status stop stream submit subscribe sync test toggle undelete unlock unsubscribe update upload upsert validate verify watch
		write`)
	// nouns are the other words of eight letters or more that are usual where a token could stand too.
	nouns = set(`accepted accounts addresses callback callbacks challenge checkout completed customer deliveries document done
		email endpoints events exchange expired external finalize identity incoming instructions internal messages metadata
		password payments personal phone profile purchase received requests sent settings shipping success templates user`)
	// parts are common in long words, and in those that are written together.
	parts = strings.Fields(`tion sion ment ness ance ence able ical ship script strength account check config control
		customer password policy policies resource service setting volume`)

	apis = set("api apis jsonrpc method rest rpc trpc twirp")
	// Most collections end in s, and most of what ends in s is one.
	collections   = set("account author category channel group org people profile project r repo search tag team topic u user")
	noCollections = set(`access actions analytics business cms commands functions methods metrics ops procedures reports
		services settings stats tools ws`)
	secretive = set(`activate activation apikey confirm confirmation invitation invitations invite invites key keys magic otp
		password recover recovery reset secret secrets session sessions share signature token tokens unsubscribe verification
		verify webhook webhooks`)
)

func set(words string) map[string]bool {
	members := map[string]bool{}
	for word := range strings.FieldsSeq(words) {
		members[word] = true
	}
	return members
}

// has looks a word up in any case.
func has[V any](members map[string]V, word string) bool {
	_, found := find(members, word)
	return found
}

func find[V any](members map[string]V, word string) (value V, found bool) {
	var lower [16]byte
	if len(word) > len(lower) {
		return value, false
	}
	for i := range len(word) {
		if lower[i] = word[i]; isUpper(word[i]) {
			lower[i] += 'a' - 'A'
		}
	}
	value, found = members[string(lower[:len(word)])]
	return value, found
}
